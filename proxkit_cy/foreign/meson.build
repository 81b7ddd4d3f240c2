modules += {
  'foreign': [
    'plugin',
    'scalar',
  ],
}

py.install_sources(
  'include/proxkit_kernel.h', 'include/proxkit_kernel.pxd',
  subdir: 'proxkit_cy/foreign/include',
)
