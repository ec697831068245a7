"""`python -m gpu_epitome`."""

from .cli import main

main()
