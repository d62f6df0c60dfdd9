# conda env create -f environment.yml && conda activate dolfinx_podsnap && pip install .
name: dolfinx_podsnap
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python>=3.12
  - fenics-dolfinx=0.11
  - fenics-basix # DOLFINx decides the versions of Basix, FFCx, UFL, PETSc and SLEPc
  - fenics-ffcx
  - fenics-ufl
  - petsc=*=real*
  - petsc4py
  - slepc4py
  - mpich
  - mpi4py
  - c-compiler # forms are compiled at run time
  - numpy>=2
  - scipy>=1.13
  - threadpoolctl>=3
  - matplotlib-base>=3.8
  - python-gmsh>=4.13
  - pytest>=8
  - pytest-timeout
  - pytest-xdist>=3.8
  - pandas>=2.2
  - pip
  - pip:
    - piqp>=0.6
    - daqp>=0.11
    - clarabel>=0.9 # a reference for the tests
    - control>=0.10 # these three import what the tests export
    - fmpy>=0.3.20
    - libcosimpy>=0.0.6 ; platform_machine == "x86_64" and sys_platform == "linux"
