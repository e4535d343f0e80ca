# The bits go out as they are.
{}
