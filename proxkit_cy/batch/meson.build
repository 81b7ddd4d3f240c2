modules += {
  'batch': [
    'coding',
    'coupled',
    'dictionary',
    'dual_newton',
    'lockstep',
    'oracle',
    'secant',
    'support_sweep',
  ],
}
