"""Node-breaker models: switches and busbar sections in, buses and branches out."""
