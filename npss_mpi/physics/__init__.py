"""Free energies. The code above knows a `Theory`, and a `System`: a theory on a grid."""
