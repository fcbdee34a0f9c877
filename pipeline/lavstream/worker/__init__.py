"""The worker. `processor` handles each snapshot; `service` starts and stops the parts."""
