"""The example grid of the tutorial, and a day of its readings."""
