"""Run a frozen proposal: unit-cube points -> draws -> log weights, stored or summed."""
