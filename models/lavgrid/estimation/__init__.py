"""The stages of one estimate that join the other folders: its plan and its result."""
