"""The interface of a free energy: a `Theory`, and a `System`, which is a theory on a grid."""
