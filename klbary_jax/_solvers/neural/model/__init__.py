"""What is learned: the network, its inputs, and the policy that they define."""
