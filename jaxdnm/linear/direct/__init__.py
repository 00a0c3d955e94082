"""The step by a factorisation, which the dense and the sparse solver share."""
