"""The papers' closed forms. They share no code with the chains that they check."""
