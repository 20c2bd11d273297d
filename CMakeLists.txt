cmake_minimum_required(VERSION 3.16)
project(gtm_ros)

find_package(ament_cmake REQUIRED)
find_package(ament_cmake_python REQUIRED)
find_package(rosidl_default_generators REQUIRED)
find_package(geometry_msgs REQUIRED)
find_package(sensor_msgs REQUIRED)
find_package(std_msgs REQUIRED)

rosidl_generate_interfaces(${PROJECT_NAME}
  msg/LocalizationStatus.msg
  msg/Status.msg
  srv/Register.srv
  srv/SaveMap.srv
  srv/SavePanorama.srv
  srv/SetPose.srv
  DEPENDENCIES geometry_msgs sensor_msgs std_msgs
)

# The message generator owns the Python package gtm_ros, so the nodes are installed into it.
ament_get_python_install_dir(python_dir)
install(DIRECTORY gtm_core/ DESTINATION ${python_dir}/gtm_core
  PATTERN "*.pyc" EXCLUDE PATTERN "*.nbi" EXCLUDE PATTERN "*.nbc" EXCLUDE)
file(GLOB nodes CONFIGURE_DEPENDS gtm_ros/[a-z]*.py)
install(FILES ${nodes} DESTINATION ${python_dir}/gtm_ros)

file(GLOB programs CONFIGURE_DEPENDS gtm_ros/bin/*)
install(PROGRAMS ${programs} DESTINATION lib/${PROJECT_NAME})
install(PROGRAMS gtm_ros/bin/gtm DESTINATION bin)
install(DIRECTORY config launch DESTINATION share/${PROJECT_NAME} PATTERN "*.pyc" EXCLUDE)

if(BUILD_TESTING)
  find_package(ament_cmake_pytest REQUIRED)
  ament_add_pytest_test(nodes test/ros TIMEOUT 1800 WORKING_DIRECTORY ${CMAKE_CURRENT_SOURCE_DIR})
endif()

ament_export_dependencies(rosidl_default_runtime)
ament_package()
