"""The paper's experiments, and the offline references against which the controller is judged."""
