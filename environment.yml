# conda env create -f environment.yml, from this folder. A test keeps it in step with pyproject.toml.
name: gboed
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python>=3.11
  - anywidget>=0.9.13
  - cloudpickle>=3
  - ipywidgets>=7.7.1
  - jupyter>=1.1
  - loky>=3.5
  - matplotlib>=3.8.4
  - nbval>=0.11
  - numpy>=1.26
  - openpyxl>=3.1
  - pandas>=2.2
  - papermill>=2.6
  - platformdirs>=4
  - psutil>=5.9.4
  - pyro-ppl>=1.9,<1.10
  - pytorch>=2.5 # torch
  - pyyaml>=6
  - scipy>=1.11
  - seaborn>=0.13
  - tqdm>=4.66
  - voila>=0.5.8
  - xlrd>=2.0.1,<2.1
  - pip
  - pip:
      - --editable .[theoph]
