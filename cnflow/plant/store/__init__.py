"""A machine's results folder: its ledger, its outbox, and changes that are made in one step."""
