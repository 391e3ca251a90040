"""Normal draws by row counter, and the block engine that maps them."""
