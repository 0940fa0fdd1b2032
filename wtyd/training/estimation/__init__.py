"""What follows the gradient steps: the additions, the Newton steps, and the errors of the estimates."""
