modules += {
  'operators': [
    'chain',
    'elementwise',
    'group_norm',
    'l0',
    'l1',
    'partition',
    'radial',
    'row_norms',
    'simplex',
  ],
}
