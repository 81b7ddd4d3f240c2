modules += {
  'graph': [
    'bundles',
    'edges',
    'flows',
  ],
}
