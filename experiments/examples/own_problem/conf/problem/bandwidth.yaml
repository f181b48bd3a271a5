_target_: bandwidth.Bandwidth
capacity: 1.0
