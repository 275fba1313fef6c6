"""`python -m hppjax`."""

from hppjax.cli.app import main

main()
