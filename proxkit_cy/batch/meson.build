modules += {
  'batch': [
    'coding',
    'dictionary',
    'dual_newton',
    'support_sweep',
  ],
}
