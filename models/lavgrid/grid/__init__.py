"""The network model, its switching state and topology, the power flow, and branch flows."""
