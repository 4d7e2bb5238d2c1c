"""The attackers: what they make of a round, and their triggers."""
