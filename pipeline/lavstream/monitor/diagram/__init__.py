"""The one-line diagram: the grid's display data, coordinates and layout."""
