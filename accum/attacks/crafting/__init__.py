"""What the attacks share: ways to craft images and updates, and the objectives behind them."""
