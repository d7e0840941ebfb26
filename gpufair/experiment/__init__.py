"""Cities and biases whose truth is known, and how well an audit finds them: `city`, then `bias`, then `power`."""
