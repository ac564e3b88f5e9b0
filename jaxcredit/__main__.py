"""`python -m jaxcredit`."""

from jaxcredit.cli.main import run

run()
