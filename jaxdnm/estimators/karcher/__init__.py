"""Newton's method for the means of positive definite matrices, with closed-form Hessians."""
