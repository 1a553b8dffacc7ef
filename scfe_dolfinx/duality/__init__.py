"""Corrected values and error bars for the quantities, by dual problems on a shared mesh."""
