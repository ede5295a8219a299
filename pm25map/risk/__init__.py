"""From dependence to answers: levels, footprints, exposure and simulated episodes."""
