name: usps
