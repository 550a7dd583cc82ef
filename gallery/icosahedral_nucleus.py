"""What does the nucleus of an icosahedral quasicrystal look like, and how does it diffract?"""

import npss_mpi

case = npss_mpi.load_case("dis-icosahedral", {"transition.via": [], "path.trace": False})
result = npss_mpi.run(case, "runs/icosahedral")
print(result.summary["message"])
result.figure("domains").savefig("icosahedral_nucleus.png")
result.figure("diffraction").savefig("icosahedral_diffraction.png")
