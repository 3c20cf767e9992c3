"""What steers or works around JAX and XLA. Nothing here changes a result."""
