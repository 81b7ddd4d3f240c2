modules += {
  'solvers': [
    'coordinate',
    'quadratic',
    'small_solvers',
  ],
}
