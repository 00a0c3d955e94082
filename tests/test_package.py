import ast
import graphlib
import re
import shutil
import subprocess
import sys

import pytest

import jaxdnm as dnm
from tests.helpers import ROOT, code_blocks, run_python

# A module may import from its own entry and from those after it.
LAYERS = [
    *(
        "plot",
        "diagnostics",
        "optimizers",
        "distances",
        "estimators",
        "uncertainty",
        "solve",
        "programs",
        "batch",
    ),
    *("derivatives", "constraints", "inputs", "solvers", "optimality", "linear", "problem"),
    *("solution", "messages", "status", "manifolds", "linalg", "_kernel", "_jax", "_migrations"),
]
# What is public stays public: names may join this list, and none may leave it.
PUBLIC = {
    *("find_zero", "find_stationary", "minimize", "Solution", "Status", "batch_map", "linalg"),
    *("DampedNewton", "Newton", "FirstOrder", "check_gradient", "check_hessian", "check_manifold"),
    *("Manifold", "SPD", "HPD", "Euclidean", "Sphere", "Stiefel", "Grassmann"),
    *("SpecialOrthogonal", "Hyperbolic", "Product", "Power"),
    *("karcher_mean", "geometric_median", "student_t_scatter", "student_t_fit", "tyler_scatter"),
    *("least_squares", "standard_errors", "frechet_mean"),
    *("ComplexSphere", "ComplexStiefel", "ComplexGrassmann", "Unitary", "ComplexCircle"),
    *("LowRankPSD", "Elliptope", "FixedRank", "Simplex", "SpecialEuclidean"),
    *("covariance", "hessian_eigenvalues", "riemannian", "pairwise_dist", "PSD", "ComplexPSD"),
}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        yield from (name.split(".")[1:] for name in names if name.startswith("jaxdnm."))


def test_imports_run_one_way_and_no_solver_knows_a_geometry():
    package = ROOT / "jaxdnm"
    for path in set(package.rglob("*.py")) - {package / "__init__.py"}:
        layer = path.relative_to(package).with_suffix("").parts[0]
        for target in imports(path):
            assert LAYERS.index(target[0]) >= LAYERS.index(layer), (path, target)
            if layer in ("solvers", "optimality", "linear") and target[0] == "manifolds":
                assert target[1] == "coordinates", path


def test_no_module_imports_itself_by_any_route():
    package, graph = ROOT / "jaxdnm", {}
    modules = {p.relative_to(package).with_suffix("").parts: p for p in package.rglob("*.py")}
    for name, path in modules.items():
        graph[name] = set()
        for target in map(tuple, imports(path)):
            candidates = (target, (*target, "__init__"), target[:-1], (*target[:-1], "__init__"))
            graph[name].add(next(c for c in candidates if c in modules))
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(modules)


def test_only_one_folder_uses_the_unstable_parts_of_jax():
    unstable = re.compile(r"\bjax\.(_src|core|extend|interpreters|custom_(batching|derivatives))\b")
    users = {
        p.parent.name for p in (ROOT / "jaxdnm").rglob("*.py") if unstable.search(p.read_text())
    }
    assert users == {"_jax"}


def test_public_names_are_the_promised_ones():
    assert set(dnm.__all__) == PUBLIC
    assert all(hasattr(dnm, name) for name in PUBLIC)


@pytest.mark.slow
def test_importing_changes_no_setting_and_starts_no_backend():
    code = """
        import sys, jax
        before = dict(jax.config.values)
        import jaxdnm
        changed = [name for name in before if jax.config.values[name] != before[name]]
        jax.config.update("jax_num_cpu_devices", 3)  # Raises once a backend has started.
        print(changed, "matplotlib" in sys.modules)
    """
    assert run_python(code) == "[] False"


@pytest.mark.slow
@pytest.mark.parametrize("route", ["wheel", "git"])
def test_an_installed_copy_runs_the_readmes_example_outside_the_checkout(route, tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(ROOT / "jaxdnm", source / "jaxdnm", ignore=shutil.ignore_patterns("*.pyc"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)

    def run(*command):
        subprocess.run(command, cwd=source, check=True, capture_output=True)

    def pip(verb, *arguments):
        run(sys.executable, "-m", "pip", verb, "--no-deps", "--no-build-isolation", *arguments)

    if route == "wheel":
        pip("wheel", "--wheel-dir", tmp_path, ".")
        pip("install", "--target", site, *tmp_path.glob("*.whl"))
    else:
        run("git", "init")
        run("git", "add", ".")
        run("git", "-c", "user.name=test", "-c", "user.email=test@localhost", "commit", "-m", "Add")
        pip("install", "--target", site, f"git+{source.as_uri()}")
    (example,) = code_blocks(ROOT / "README.md")
    output = run_python(f"{example}print(dnm.__file__)", cwd=tmp_path, PYTHONPATH=str(site))
    assert "10000 CONVERGED" in output
    assert output.endswith(str(site / "jaxdnm" / "__init__.py"))
    assert (site / "jaxdnm" / "py.typed").exists()
