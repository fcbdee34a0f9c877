"""Array helpers, the gain matrix, statistical thresholds and a cache. Nothing here knows a grid."""
