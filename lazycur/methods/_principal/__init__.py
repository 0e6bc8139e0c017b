"""Singular vectors to full accuracy in few passes, with centring and scaling inside them."""
