"""A series whose times lie on no grid."""
