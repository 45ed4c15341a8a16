"""Running sweeps: config, plan, isolated workers and clusters."""
