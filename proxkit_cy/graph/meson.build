modules += {
  'graph': [
    'edges',
    'flows',
  ],
}
