"""The methods of DescriptorSystem2 by topic, and the results that hold a system."""
