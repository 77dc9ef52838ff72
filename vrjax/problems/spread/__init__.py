"""Problems whose rows are on several devices, or on disk."""
