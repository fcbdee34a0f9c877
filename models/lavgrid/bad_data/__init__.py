"""Detection and identification of bad readings and of wrong branch statuses."""
