"""The problems that ship with msid; `msid list` describes them."""
