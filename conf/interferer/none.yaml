# Nothing but noise.
{}
