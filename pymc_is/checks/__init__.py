"""Can the answer be trusted? Each check measures a property, and returns its doubts."""
