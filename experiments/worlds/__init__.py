"""Problems on which the rules are studied."""
