# Nothing but the targets.
{}
