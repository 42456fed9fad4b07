"""The memory terms of a form while it runs: operands, orders and where they hold."""
