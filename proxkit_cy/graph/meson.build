modules += {
  'graph': [
    'bundles',
    'edges',
    'flows',
    'grid',
  ],
}
