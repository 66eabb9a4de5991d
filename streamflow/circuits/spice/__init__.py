"""SPICE netlists as circuits: cards, then elements, then gates and roles, then modes by nodal analysis."""
