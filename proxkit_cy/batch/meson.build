modules += {
  'batch': [
    'coding',
    'dictionary',
    'dual_newton',
    'lockstep',
    'oracle',
    'secant',
    'support_sweep',
  ],
}
