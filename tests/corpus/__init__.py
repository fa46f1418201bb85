"""Problems at the sizes where each solver matters."""
