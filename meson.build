project(
  'proxkit', 'c', 'cython',
  version: '0.1.0',
  license: 'BSD-3-Clause',
  meson_version: '>=1.3',
  default_options: ['buildtype=release', 'c_std=gnu11,c11'],
)

# Cython's inline shortcuts for calling Python are slow to compile, and no kernel's loop calls Python.
add_project_arguments(
  '-DCYTHON_UNPACK_METHODS=0', '-DCYTHON_USE_PYLONG_INTERNALS=0', '-DCYTHON_CLINE_IN_TRACEBACK=0',
  language: 'c',
)

py = import('python').find_installation(pure: false)

install_subdir('proxkit', install_dir: py.get_install_dir())
subdir('proxkit_cy')
