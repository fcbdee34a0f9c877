"""What the page knows of each grid: its latest results, events and alarms."""
