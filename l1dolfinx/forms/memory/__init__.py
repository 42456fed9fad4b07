"""Memory terms in a form: their placeholders, their orders, and where their past is kept."""
