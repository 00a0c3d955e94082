"""Problems, written as a user would write them. The tests share them."""
