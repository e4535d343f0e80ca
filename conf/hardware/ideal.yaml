# No impairments.
{}
